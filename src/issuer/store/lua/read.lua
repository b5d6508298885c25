-- Reads KEYS[4..] in one instant, and says whether a filter's cursor is a place in this server's feed.
local epoch, stamp = args.epoch, args.stamp

-- A later head is not enough: a master that was replaced goes on with a history of its own.
local function has_cursor()
  if redis.call('HGET', clock, 'epoch') ~= epoch then
    return false
  end
  if (redis.call('HGET', clock, 'head') or '0') == stamp then
    return true
  end
  local streams = redis.pcall('XREAD', 'COUNT', 1, 'STREAMS', feed, stamp .. '-0')
  local next_event = streams and streams[1] and streams[1][2][1][2]
  return next_event and next_event[1] == 'previous' and next_event[2] == stamp
end

local values, ttls = {}, {}
for n = 4, #KEYS do
  values[n - 3] = read(KEYS[n])
  ttls[n - 3] = values[n - 3] and redis.call('TTL', KEYS[n]) or -2
end
local latest_stamp = redis.call('HGET', clock, 'now') or '0'
return { redis.call('TIME')[1], latest_stamp, epoch and has_cursor() and 1 or 0, values, ttls }
