-- Publishes that a list has changed. Its `mark` holds the stamp, by which issuers tell their copy's age.
trim_expiries()
write(args.mark.key, publish(args.mark.topic, 1), args.seconds)
return 1
