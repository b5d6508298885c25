-- Sets one `field` of a login, if its refresh token is still the one `expected`.
-- With `family`, the field is a new refresh token: the login and the key that leads to it live on.
local login = read_json(args.key)
-- The last test lets a command be sent again when its reply was lost.
if not login.refresh or args.expected and login.refresh ~= args.expected and login.refresh ~= args.value then
  return 0
end
require_room()
login[args.field] = args.value
if args.family then
  write(args.family.key, args.family.session, args.family.seconds)
end
write(args.key, cjson.encode(login), args.family and args.family.seconds or math.max(redis.call('TTL', args.key), 1))
return 1
