-- Stamps and publishes `marks`, and deletes `records`. Returns 0 if it was done `once` already.
trim_expiries()
if args.once and read(args.once.key) then
  return 0
end
note_scopes()
local spared = args.spared_login and read_json(args.spared_login.key)
if spared and (not spared.as_of or revoked_since(spared.as_of, args.spared_login.ended_by)) then
  spared = nil
end

for _, key in ipairs(args.records) do
  redis.call('DEL', key)
  -- The mark's event is the urgent one. Tracking need not wake the filters again.
  redis.call('ZADD', expiries, 'XX', redis.call('TIME')[1], key)
end
for _, mark in ipairs(args.marks) do
  write(mark.key, publish(mark.topic, 1, mark.is_token_id), args.seconds)
  if mark.date then
    date_mark(mark)
  end
end

-- A login that nothing had ended before is moved past these marks.
if spared then
  spared.as_of = tick()
  write(args.spared_login.key, cjson.encode(spared), math.max(redis.call('TTL', args.spared_login.key), 1))
end
if args.once then
  write(args.once.key, '1', args.once.seconds)
end
return 1
