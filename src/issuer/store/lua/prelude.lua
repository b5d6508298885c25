-- Put before every script. `expiries` says when each record is due to expire.
local clock, feed, expiries = KEYS[1], KEYS[2], KEYS[3]
local args = cjson.decode(ARGV[1])

-- Lua would write a large number with an exponent.
local function digits(number)
  return string.format('%.0f', number)
end

local function microseconds()
  local time = redis.call('TIME')
  return time[1] * 1e6 + time[2]
end

-- A stamp later than every one before it, even if the machine's clock steps back.
-- The first stamp names the epoch, so an emptied Redis starts another.
local function tick()
  local stamp = digits(math.max(microseconds(), (tonumber(redis.call('HGET', clock, 'now')) or 0) + 1))
  redis.call('HSET', clock, 'now', stamp)
  redis.call('HSETNX', clock, 'epoch', stamp)
  return stamp
end

-- Redis checks `maxmemory` only until a script's first write. So a script that adds records starts with this
-- write, which changes nothing and fails when Redis is full.
local function require_room()
  redis.call('HSETNX', clock, 'epoch', digits(microseconds()))
end

-- A script that must get through a full Redis starts with this write, which Redis always allows.
-- Redis may take minutes to notice that a record has expired, so its entry stays that long.
local function trim_expiries()
  redis.call('ZREMRANGEBYSCORE', expiries, '-inf', digits(redis.call('TIME')[1] - 600))
end

-- The same, for a script that can do without its writes. Redis refuses all writes if it lacks replicas or disk space.
local function takes_writes()
  return (pcall(trim_expiries))
end

local function append(previous, ...)
  local stamp = tick()
  redis.call('XADD', feed, 'MAXLEN', '~', args.feed_length, stamp .. '-0', 'previous', previous, ...)
  redis.call('HSET', clock, 'head', stamp)
  return stamp
end

-- Has Redis tell every tracker of a key, and leaves none behind.
local function signal(key)
  redis.call('SET', key, '')
  redis.call('DEL', key)
end

-- Returns the event's stamp.
local function publish(topic, urgent, is_token_id)
  local head = redis.call('HGET', clock, 'head') or '0'
  if is_token_id then
    return append(head, 'topic', topic, 'urgent', urgent, 'token_id', 1)
  end
  return append(head, 'topic', topic, 'urgent', urgent)
end

-- The first key with a scope has every issuer read such keys from then on. No earlier answer did, so all are void.
local function note_scopes()
  if args.has_scopes and redis.call('HSETNX', clock, 'scopes', 1) == 1 then
    append(tick(), 'topic', 'gap', 'urgent', 1)
  end
end

-- A string, or the `data` of a hash as .NET writes it. Any other type exists, and is empty.
local function read(key)
  local value = redis.pcall('GET', key)
  if type(value) ~= 'table' then
    return value
  end
  if not string.find(value.err, 'WRONGTYPE') then
    error(value)
  end
  return redis.call('TYPE', key).ok == 'hash' and redis.call('HGET', key, 'data') or ''
end

local function write(key, value, seconds)
  if args.layout ~= 'dotnet' then
    redis.call('SET', key, value, 'EX', digits(seconds))
    return
  end
  -- .NET counts ticks of 100 ns from the year 1.
  local expiry = digits(redis.call('TIME')[1] + seconds + 62135596800) .. '0000000'
  redis.call('DEL', key)
  redis.call('HSET', key, 'absexp', expiry, 'sldexp', '-1', 'data', value)
  redis.call('EXPIRE', key, digits(seconds))
end

-- Writes the record of a token or a login. Marks are kept until the last of these has expired.
local function write_record(key, value, seconds)
  write(key, value, seconds)
  local due = redis.call('TIME')[1] + seconds
  if due > (tonumber(redis.call('HGET', clock, 'last_due')) or 0) then
    redis.call('HSET', clock, 'last_due', digits(due))
  end
end

-- An empty table for what is not a JSON object.
local function read_json(key)
  local parsed, value = pcall(cjson.decode, read(key) or '')
  return parsed and type(value) == 'table' and value or {}
end

-- The feed's first event after `stamp`: its id, and a list of its fields and their values.
local function event_after(stamp)
  local streams = redis.pcall('XREAD', 'COUNT', 1, 'STREAMS', feed, digits(stamp) .. '-0')
  return streams and streams[1] and streams[1][2][1]
end
