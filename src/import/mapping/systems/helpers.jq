# Helpers available to every filter. builtins.rs adds given, is_set, any_set and list.

# Yields the rows of an array or of a page of an API response. A single row is passed through.
def rows:
  if type == "array" then .[] | rows
  elif type == "object" and (.key | type) != "string" then
    (first((_lists, (.data | objects | _lists)) | arrays) // null) as $list
    | if $list then $list[] else . end
  else . end;

# Replaces the placeholders for no date with null: 0, -1, and the years 0, 1 and 1970.
def zero_is_never:
  if tostring | (. == "0" or . == "-1" or . == "-62135596800" or startswith("0000-") or startswith("0001-") or startswith("1970-"))
  then null else . end;

# Parses a cell as a number, or null if it is empty.
def number: given | if . then tonumber else . end;

# Parses a cell as a boolean, or null if it is empty. Any other value is an error.
def flag:
  if . == "" or . == null then null
  elif . == "f" or . == "0" or . == false then false
  elif . == "t" or . == "1" or . == true then true
  else given | if . == null then . else
    {"true": true, "t": true, "yes": true, "1": true, "1.0": true, "false": false, "f": false, "no": false, "0": false, "0.0": false}[tostring | ascii_downcase]
    | if . == null then error("a boolean column contains a value other than true or false") else . end
  end end;

# Yields the text only if the condition is true. Used to build not_carried and unknown.
def when(condition; text): if condition then text else empty end;

# For not_carried: assume that a gateway plugin can reject requests, unless its name shows that it
# only logs or transforms them.
def other_plugin:
  when(test("-log(ger|ging)?$|-(transformer|rewrite)|^(cors|prometheus|statsd|datadog|zipkin|opentelemetry|proxy-cache|syslog)$") | not; "another plugin");
