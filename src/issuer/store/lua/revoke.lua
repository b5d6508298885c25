-- Stamps and publishes `marks`, and returns them as withdrawals. It returns none if it was done `once` already.
trim_expiries()
if args.once and read(args.once.key) then
  return {}
end
note_scopes()
local spared = args.spared_login and read_json(args.spared_login.key)
if spared and (not spared.as_of or revoked_since(spared.as_of, args.spared_login.ended_by)) then
  spared = nil
end

-- A browser's logout spares no offline token of a session that something else has ended.
local logout = args.sparing_logout
local ended = logout and read(logout.ended)
if ended and (tonumber(ended) or math.huge) > (tonumber(read(logout.browser_logout) or '') or 0) then
  for n, mark in ipairs(args.marks) do
    if mark.key == logout.browser_logout then
      table.remove(args.marks, n)
      break
    end
  end
end

local seconds, withdrawals = mark_seconds(), {}
for n, mark in ipairs(args.marks) do
  if mark.record then
    delete_record(mark.record)
  end
  local stamp = publish(mark.topic, 1, mark.is_token_id)
  write(mark.key, stamp, seconds)
  if mark.date then
    date_mark(mark, seconds)
  end
  withdrawals[n] = queue_for_journal({ topic = mark.name, stamp = stamp, ttl = args.seconds }, seconds)
end
note_ttl(args.seconds, tick())

-- A login that nothing had ended before is moved past these marks.
if spared then
  spared.as_of = tick()
  write(args.spared_login.key, cjson.encode(spared), math.max(redis.call('TTL', args.spared_login.key), 1))
end
if args.once then
  write(args.once.key, '1', args.once.seconds)
end
return withdrawals
