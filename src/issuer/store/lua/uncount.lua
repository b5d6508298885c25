-- Takes a request out of a sliding window, by dating it before any window. The ACL need not allow ZREM.
redis.call('ZADD', args.key, 'XX', 0, args.request)
return 1
