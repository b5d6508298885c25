for _, mark in ipairs(args.marks) do
  date_mark(mark, args.seconds)
end
return 1
