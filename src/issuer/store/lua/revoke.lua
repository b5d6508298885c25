-- Stamps and publishes `marks`, and deletes `records` unless they are another tenant's. Returns 0 if it was done `once` already.
trim_expiries()
if args.once and read(args.once.key) then
  return 0
end
note_scopes()
local spared = args.spared_login and read_json(args.spared_login.key)
if spared and (not spared.as_of or revoked_since(spared.as_of, args.spared_login.ended_by)) then
  spared = nil
end

for _, record in ipairs(args.records) do
  local its = record.tenant and (read_json(record.key) or {}).subdomain_id
  if type(its) ~= 'string' or is_same_tenant(its, record.tenant) then
    redis.call('DEL', record.key)
    -- The mark's event is the urgent one. Tracking need not wake the filters again.
    redis.call('ZADD', expiries, 'XX', redis.call('TIME')[1], record.key)
  end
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
