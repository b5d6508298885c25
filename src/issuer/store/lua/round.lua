-- Numbers a round, and has Redis tell every tracker of its `canary`. A `poke` asks the others for a round.
trim_expiries()
if not redis.call('HGET', clock, 'epoch') then
  tick()
end
local round = digits((tonumber(redis.call('HGET', clock, 'round')) or 0) + 1)
redis.call('HSET', clock, 'round', round)
for _, key in ipairs({ args.canary, args.poke }) do
  signal(key)
end
local function field(name)
  return redis.call('HGET', clock, name)
end
return { field('epoch'), round, field('head') or '0', field('watched'), field('publisher') }
