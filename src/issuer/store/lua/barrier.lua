-- Numbers a round. The invalidations for earlier writes reach the tracking connection before this reply does.
trim_expiries()
if not redis.call('HGET', clock, 'epoch') then
  tick()
end
local round = digits((tonumber(redis.call('HGET', clock, 'round')) or 0) + 1)
redis.call('HSET', clock, 'round', round)
return { redis.call('HGET', clock, 'epoch'), round }
