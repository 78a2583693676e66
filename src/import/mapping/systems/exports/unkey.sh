mysql --batch "$DB" -e 'select k.*, w.enabled as workspace_enabled, a.ip_whitelist,
  coalesce(a.deleted_at_m, s.deleted_at_m) as api_deleted_at_m,
  (select count(*) from ratelimits r where r.key_id = k.id or r.identity_id = k.identity_id) as ratelimits,
  (select count(*) from keys_permissions p where p.key_id = k.id)
    + (select count(*) from keys_roles r where r.key_id = k.id) as permissions
  from `keys` k join apis a on a.key_auth_id = k.key_auth_id
  join key_auth s on s.id = k.key_auth_id join workspaces w on w.id = k.workspace_id'
