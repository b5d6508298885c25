-- Notes that Redis has every withdrawal that the database had at `stamp`. A Redis that goes back takes this along.
if takes_writes() then
  redis.call('HSET', clock, args.checked, args.stamp)
end
return 1
