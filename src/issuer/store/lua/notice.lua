-- Publishes that keys have `changed`. Returns whether any change was urgent.
trim_expiries()
local second, any_urgent = tonumber(redis.call('TIME')[1]), false

-- Each of our own marks holds the stamp of its event. An older one has been written again by another program.
local watched_head = tonumber(redis.call('HGET', clock, 'watched_head')) or 0
local function is_published(mark, topic)
  local streams = string.match(mark, '^[1-9]%d*$') and tonumber(mark) > watched_head
    and redis.pcall('XREAD', 'COUNT', 1, 'STREAMS', feed, digits(tonumber(mark) - 1) .. '-0')
  local event = streams and streams[1] and streams[1][2][1]
  return event and event[1] == mark .. '-0' and event[2][4] == topic
end

-- Notes when a record is due to expire. Of one that is gone, says whether that time is known, and was still to come.
local function follow_expiry(key)
  local ttl = redis.call('TTL', key)
  if ttl == -2 then
    local due = redis.pcall('ZSCORE', expiries, key)
    return type(due) ~= 'string' and 'unknown' or tonumber(due) > second + 1 and 'deleted'
  elseif ttl >= 0 then
    redis.call('ZADD', expiries, digits(second + ttl), key)
    if redis.call('TTL', expiries) < ttl + 600 then
      redis.call('EXPIRE', expiries, digits(ttl + 1200))
    end
  end
end

for _, it in ipairs(args.changed) do
  local mark, loss = it.is_mark and read(it.key), not it.is_mark and follow_expiry(it.key)
  -- A stream that has outlived its token must be able to tell the record's deletion from its expiry.
  if loss == 'deleted' and it.deletion then
    write(it.deletion.key, publish(it.deletion.topic, 0), args.seconds)
  end
  if not (mark and is_published(mark, it.topic)) then
    publish(it.topic, (mark or loss) and 1 or 0, mark and it.is_token_id)
    any_urgent = any_urgent or mark or loss
  end
end
return any_urgent and 1 or 0
