-- Some of the withdrawals that the issuer's database has yet to record.
return redis.call('ZREVRANGE', args.unrecorded, 0, args.most - 1)
