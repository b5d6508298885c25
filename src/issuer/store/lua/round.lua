-- Numbers a round, and has Redis tell every tracker of the `canary`.
trim_expiries()
if not redis.call('HGET', clock, 'epoch') then
  tick()
end
local round = digits((tonumber(redis.call('HGET', clock, 'round')) or 0) + 1)
redis.call('HSET', clock, 'round', round)
if args.canary then
  signal(args.canary)
end
return { redis.call('HGET', clock, 'epoch'), round }
