-- Counts one request in all of the sliding `windows`, or in none if any is full.
-- Returns the microseconds until there is room.
local now, wait = microseconds(), 0
if args.needs_room then
  require_room()
end
for _, window in ipairs(args.windows) do
  redis.call('ZREMRANGEBYSCORE', window.key, '-inf', digits(now - window.length))
  -- A request that is sent again was counted the first time.
  if redis.call('ZADD', window.key, 'XX', 'CH', digits(now), args.request) == 1 then
    return 0
  end
  local blocking = redis.call('ZREVRANGE', window.key, window.limit - 1, window.limit - 1, 'WITHSCORES')[2]
  if blocking then
    wait = math.max(wait, blocking + window.length - now)
  end
end
if wait == 0 then
  for _, window in ipairs(args.windows) do
    redis.call('ZADD', window.key, digits(now), args.request)
    redis.call('PEXPIRE', window.key, digits(math.ceil(window.length / 1000)))
  end
end
return wait
