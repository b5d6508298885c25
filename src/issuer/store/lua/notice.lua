-- Publishes that keys have `changed`. With `gap`, this ends a round.
-- Returns whether the tracker has joined, and the feed's head.
trim_expiries()
local now = microseconds()
local second = math.floor(now / 1e6)

-- Only the urgency rests on these guesses. Every change is published, whoever made it.
local function was_deleted_early(key)
  local ttl = redis.call('TTL', key)
  if ttl >= 0 then
    redis.call('ZADD', expiries, digits(second + ttl), key)
    if redis.call('TTL', expiries) < ttl + 600 then
      redis.call('EXPIRE', expiries, digits(ttl + 1200))
    end
  end
  if ttl ~= -2 then
    return false
  end
  local expiry = redis.pcall('ZSCORE', expiries, key)
  return type(expiry) ~= 'string' or tonumber(expiry) > second + 1
end

local function is_known_to_be_deleted(key)
  local expiry = redis.call('EXISTS', key) == 0 and redis.pcall('ZSCORE', expiries, key)
  return type(expiry) == 'string' and tonumber(expiry) > second + 1
end

-- Our own marks were published when they were made.
local function is_fresh_stamp(mark)
  local stamp = tonumber(mark)
  return stamp and stamp > now - 5e6 and stamp <= (tonumber(redis.call('HGET', clock, 'now')) or 0)
end

for _, it in ipairs(args.changed) do
  if it.is_mark then
    local mark = read(it.key)
    publish(it.topic, mark and not is_fresh_stamp(mark) and 1 or 0, mark and it.is_token_id)
  else
    publish(it.topic, was_deleted_early(it.key) and 1 or 0)
    -- A stream that has outlived its token must be able to tell the record's deletion from its expiry.
    if it.deletion and is_known_to_be_deleted(it.key) then
      write(it.deletion, tick(), args.seconds)
    end
  end
end

local joined = false
if args.gap and redis.call('HGET', clock, 'epoch') == args.epoch then
  local watched = tonumber(redis.call('HGET', clock, 'watched'))
  joined = watched and args.since <= watched
  if args.gap == 'always' or not joined and (args.gap == 'unless_joined' or not watched) then
    -- No reader has this stamp as its head, so each takes it that events are missing.
    append(tick(), 'topic', 'gap', 'urgent', 1)
    joined = true
  end
  if joined and args.round > (watched or 0) then
    redis.call('HSET', clock, 'watched', digits(args.round))
  end
end
return { joined and 1 or 0, redis.call('HGET', clock, 'head') or '0' }
