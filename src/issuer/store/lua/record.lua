-- Writes `records`, unless a revocation came since the checkpoint.
if overtaken() then
  return 0
end
require_room()
for _, record in ipairs(args.records) do
  write_record(record.key, record.value, args.seconds)
end
return 1
