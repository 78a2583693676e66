# Every filter may use these.

# The rows of a list, or of the page that an API puts around one. A row stays as it is.
def rows:
  if type == "array" then .[] | rows
  elif type == "object" and (.key | type) != "string" then
    (first((_lists, (.data | objects | _lists)) | arrays) // null) as $list
    | if $list then $list[] else . end
  else . end;

# Null in place of what tables write for a missing value.
def given: if . == "" or . == "NULL" or . == "null" or . == "\\N" then null else . end;

# Null in place of the dates that stand for none: 0, -1, and the years 0, 1 and 1970.
def zero_is_never:
  if tostring | (. == "0" or . == "-1" or . == "-62135596800" or startswith("0000-") or startswith("0001-") or startswith("1970-"))
  then null else . end;
