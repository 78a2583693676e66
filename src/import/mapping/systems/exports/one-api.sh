# Only new-api has u.deleted_at. For one-api, write null in its place.
sqlite3 -csv -header "$DB" 'select t.*, u.status as user_status, u.deleted_at as user_deleted_at,
  u.quota as user_quota from tokens t left join users u on u.id = t.user_id'
