# djangorestframework-api-key: its table, or dumpdata.
# detect: hashed_key prefix
# requires: hashed_key revoked expiry_date
# caveat: a check that the application adds by overriding get_usable_keys or is_valid
rows
| if has("model") then .fields | select(has("hashed_key")) else . end
# Older rows have salted hashes. They fail until the library rehashes them on their next use.
| {digest: (.hashed_key | ltrimstr("sha512$$")), scheme: "sha512", name, revoked, expires_at: .expiry_date}
