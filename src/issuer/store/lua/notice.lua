-- Publishes that keys have `changed`. Returns whether any change was urgent.
trim_expiries()
local second, any_urgent = tonumber(redis.call('TIME')[1]), false

-- Our own marks hold the stamp of their event, which has already woken the filters. Such a mark is published all the
-- same, since another program may have removed it and put it back.
local function is_ours(mark, topic)
  local event = string.match(mark, '^[1-9]%d*$') and event_after(tonumber(mark) - 1)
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

-- A user's mark and record share a topic, and one event will do for both.
local events = {}
for _, it in ipairs(args.changed) do
  local mark, loss = it.is_mark and read(it.key), not it.is_mark and follow_expiry(it.key)
  -- A stream that has outlived its token must be able to tell the record's deletion from its expiry.
  if loss == 'deleted' and it.deletion then
    write(it.deletion.key, tick(), mark_seconds())
  end
  local event = events[it.topic] or {}
  event.is_urgent = event.is_urgent or loss or mark and not is_ours(mark, it.topic)
  event.revokes_token_id = event.revokes_token_id or mark and it.is_token_id
  events[it.topic] = event
end
for topic, event in pairs(events) do
  publish(topic, event.is_urgent and 1 or 0, event.revokes_token_id)
  any_urgent = any_urgent or event.is_urgent
end
return any_urgent and 1 or 0
