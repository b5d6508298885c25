-- Reads KEYS[4..] in one instant. The first of them are `records`, whose time to live is wanted too.
-- Also says of each of the `cursors` whether it is a place in this server's feed.
local epoch, head = redis.call('HGET', clock, 'epoch'), redis.call('HGET', clock, 'head') or '0'

-- A later head is not enough: a master that was replaced goes on with a history of its own.
local function is_in_feed(cursor)
  if cursor.epoch ~= epoch or cursor.stamp == head then
    return cursor.epoch == epoch
  end
  local next_event = event_after(tonumber(cursor.stamp))
  return next_event and next_event[2][1] == 'previous' and next_event[2][2] == cursor.stamp
end

local places, found = {}, {}
for n, cursor in ipairs(args.cursors) do
  places[n] = is_in_feed(cursor) and 1 or 0
end

local function add(n, value)
  local is_record = n - 3 <= args.records
  local count = #found
  found[count + 1], found[count + 2], found[count + 3] = n - 4, value, is_record and redis.call('TTL', KEYS[n]) or -1
end

for first = 4, #KEYS, 1000 do
  local last = math.min(first + 999, #KEYS)
  -- MGET is cheaper, but the ACL may lack it, and it takes a key of another type for one that is absent.
  local values, unread = redis.pcall('MGET', unpack(KEYS, first, last)), redis.call('EXISTS', unpack(KEYS, first, last))
  for n = first, last do
    if values[n - first + 1] then
      add(n, values[n - first + 1])
      unread = unread - 1
    end
  end
  -- Records come first, and are the usual keys of another type.
  for n = first, last do
    local value = unread > 0 and not values[n - first + 1] and read(KEYS[n])
    if value then
      add(n, value)
      unread = unread - 1
    end
  end
end
local has_scopes = redis.call('HGET', clock, 'scopes') and 1 or 0
local ttls = redis.call('HGET', clock, 'ttls') or '{}'
return { redis.call('TIME')[1], redis.call('HGET', clock, 'now') or '0', has_scopes, ttls, places, found }
