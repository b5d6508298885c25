-- Takes a stamp, and gives the stamp of the last check against the database. Also says that this deployment is here.
local checked = redis.call('HGET', clock, args.checked) or '0'
if not takes_writes() then
  return { digits(microseconds()), checked }
end
local second = tonumber(redis.call('TIME')[1])
for _, name in ipairs(args.names) do
  redis.call('ZADD', args.deployments, digits(second), name)
end
redis.call('ZREMRANGEBYSCORE', args.deployments, '-inf', digits(second - args.seconds))
redis.call('EXPIRE', args.deployments, digits(args.seconds))
return { tick(), checked }
