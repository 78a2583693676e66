# LiteLLM: the table LiteLLM_VerificationToken.
# signs: token key_name | token key_alias | token spend blocked
# needs: token blocked expires
rows
| if type == "string" then error("the list has only hashes, and not which keys are blocked: export the table") else . end
# These are logins to its admin pages.
| select(.team_id != "litellm-dashboard")
| {digest: .token, scheme: "sha256", name: .key_alias, blocked, expires_at: .expires, external_entity_id: ((.team_id | given) // .user_id)}
