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

-- If a mark's stamp is one of ours and is in the future, writes it and the real time to the mark's date.
-- The real time is the later of Redis's and the issuer's, since too early a date would spare revoked tokens.
local function date_mark(mark)
  local stamp, time = tonumber(read(mark.key) or ''), math.max(microseconds(), args.issuer_time * 1e6)
  if stamp and stamp > time + 1e6 and stamp <= (tonumber(redis.call('HGET', clock, 'now')) or 0) then
    local prefix = digits(stamp) .. ' '
    if string.sub(read(mark.date) or '', 1, #prefix) ~= prefix then
      write(mark.date, prefix .. digits(time), args.seconds)
    end
  end
end

-- An empty table for what is not a JSON object.
local function read_json(key)
  local parsed, value = pcall(cjson.decode, read(key) or '')
  return parsed and type(value) == 'table' and value or {}
end

-- Whether one of the marks was made since the stamp `as_of`.
local function revoked_since(as_of, keys)
  for _, key in ipairs(keys) do
    local mark = read(key)
    if mark and (tonumber(mark) or math.huge) >= tonumber(as_of) then
      return true
    end
  end
  return false
end

-- Whether Redis was emptied, or a token's grants were revoked, since its checkpoint.
local function overtaken()
  return revoked_since(args.as_of, args.ended_by) or redis.call('HGET', clock, 'epoch') ~= args.epoch
end


-- Another program may spell a GUID otherwise. Any other id matches byte for byte.
local function is_same_tenant(theirs, ours)
  local hex = string.gsub(ours, '-', '')
  local is_guid = #ours == 36 and #hex == 32 and not string.find(hex, '%X')
  return theirs == ours or is_guid and string.gsub(string.lower(theirs), '[{}-]', '') == hex
end
