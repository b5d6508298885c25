-- Put before every script, after the prelude: how a mark is written.

-- If a mark's stamp is one of ours and is in the future, writes it and the real time to the mark's date.
-- The real time is the later of Redis's and the issuer's, since too early a date would spare revoked tokens.
local function date_mark(mark, seconds)
  local stamp, time = tonumber(read(mark.key) or ''), math.max(microseconds(), args.issuer_time * 1e6)
  if stamp and stamp > time + 1e6 and stamp <= (tonumber(redis.call('HGET', clock, 'now')) or 0) then
    local prefix = digits(stamp) .. ' '
    if string.sub(read(mark.date) or '', 1, #prefix) ~= prefix then
      write(mark.date, prefix .. digits(time), seconds)
    end
  end
end

-- How long a new mark is kept: `revocation_ttl`, or else until the last record that it could end has expired.
-- That record may have been issued under longer lifetimes than today's, or by another program.
local function mark_seconds()
  local ours = tonumber(redis.call('HGET', clock, 'last_due')) or 0
  local noticed = tonumber(redis.call('ZREVRANGE', expiries, 0, 0, 'WITHSCORES')[2]) or 0
  return math.max(args.seconds, math.max(ours, noticed) + 1 - redis.call('TIME')[1])
end

-- Notes the latest mark under each `revocation_ttl`. A provider's token has no record, so the judge limits its age by this.
local function note_ttl(ttl, stamp)
  local latest = cjson.decode(redis.call('HGET', clock, 'ttls') or '{}')
  if (tonumber(latest[digits(ttl)]) or 0) < tonumber(stamp) then
    latest[digits(ttl)] = stamp
    redis.call('HSET', clock, 'ttls', cjson.encode(latest))
  end
end

-- Another program may spell a GUID otherwise. Any other id matches byte for byte.
local function is_same_tenant(theirs, ours)
  local hex = string.gsub(ours, '-', '')
  local is_guid = #ours == 36 and #hex == 32 and not string.find(hex, '%X')
  return theirs == ours or is_guid and string.gsub(string.lower(theirs), '[{}-]', '') == hex
end

-- A mark on a user's grants also deletes their ERP record, unless that is another tenant's.
local function delete_record(record)
  local its_tenant = record.tenant and read_json(record.key).subdomain_id
  if type(its_tenant) ~= 'string' or is_same_tenant(its_tenant, record.tenant) then
    redis.call('DEL', record.key)
    -- The mark's event is the urgent one. Tracking need not wake the filters again.
    redis.call('ZADD', expiries, 'XX', redis.call('TIME')[1], record.key)
  end
end

-- Queues a withdrawal, kept for `seconds`, until the issuer's database has it. Returns it as JSON.
-- `args.unrecorded` is absent if the issuer has no tables of its own.
local function queue_for_journal(withdrawal, seconds)
  withdrawal.keep_until = redis.call('TIME')[1] + seconds
  local entry = cjson.encode(withdrawal)
  if args.unrecorded then
    redis.call('ZADD', args.unrecorded, withdrawal.stamp, entry)
    -- Whatever is older than the longest-lived entry has expired.
    local longest = math.max(redis.call('TTL', args.unrecorded), seconds)
    redis.call('ZREMRANGEBYSCORE', args.unrecorded, '-inf', digits(microseconds() - 2e6 * longest))
    redis.call('EXPIRE', args.unrecorded, digits(longest))
  end
  return entry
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
