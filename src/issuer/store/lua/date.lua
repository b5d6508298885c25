for _, mark in ipairs(args.marks) do
  date_mark(mark)
end
return 1
