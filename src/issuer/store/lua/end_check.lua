-- Notes that Redis has every withdrawal that the database had at `stamp`. A Redis that goes back takes this along.
trim_expiries()
redis.call('HSET', clock, args.checked, args.stamp)
return 1
