-- Takes `withdrawals` that the issuer's database has, and puts back those that Redis lacks, with their first stamps.
-- Returns how many it put back. In a Redis that takes no writes, it fails only if one is lacking.
local is_writable = takes_writes()
if is_writable then
  note_scopes()
end

local function put_back_mark(it, seconds)
  note_ttl(it.ttl, it.stamp)
  local present = read(it.mark.key)
  if seconds <= 0 or present and (tonumber(present) or math.huge) >= tonumber(it.stamp) then
    return false
  end
  if it.mark.record then
    delete_record(it.mark.record)
  end
  write(it.mark.key, it.stamp, seconds)
  publish(it.mark.topic, 1, it.mark.is_token_id)
  return true
end

-- A login that is gone stays gone. One that went back gets its latest refresh token, so that spent ones stay spent.
local function put_back_refresh_token(it)
  local login = read_json(it.login)
  if not login.refresh or (tonumber(login.rotated) or 0) >= tonumber(it.stamp) then
    return false
  end
  login.refresh, login.rotated = it.refresh, it.stamp
  write(it.login, cjson.encode(login), math.max(redis.call('TTL', it.login), 1))
  return true
end

local count = 0
for _, it in ipairs(args.withdrawals) do
  -- Whatever is issued from now on must be later than this withdrawal.
  if (tonumber(redis.call('HGET', clock, 'now')) or 0) < tonumber(it.stamp) then
    redis.call('HSET', clock, 'now', it.stamp)
  end
  local was_lacking
  if it.login then
    was_lacking = put_back_refresh_token(it)
  else
    was_lacking = put_back_mark(it, it.keep_until - redis.call('TIME')[1])
  end
  if was_lacking then
    count = count + 1
  end
  if is_writable then
    redis.call('ZREMRANGEBYSCORE', args.unrecorded, it.stamp, it.stamp)
  end
end
return count
