# Apache APISIX: the Admin API's consumers or credentials, or a standalone file.
# signs: plugins key-auth
rows
# The outer key is a path, which for a credential is the only place that names its consumer.
| (.key // .id // "" | tostring | split("/") | if index("credentials") then .[index("credentials") - 1] else null end) as $consumer
| (.value // .)
| (.username // $consumer) as $owner
| (., .credentials[]?)
| (.plugins["key-auth"] // (select(.type == "key-auth") | .config))
| select(. != null)
| {key, name: $owner, external_entity_id: $owner, disabled: ._meta.disable}
