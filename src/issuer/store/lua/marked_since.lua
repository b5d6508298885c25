return revoked_since(args.as_of, args.keys) and 1 or 0
