# EXPIRATION is the setting of that name in config/sanctum.php, if it has one.
mysql --batch "$DB" -e "select t.*, t.created_at + interval ${EXPIRATION:-null} minute as lifetime_ends_at,
  if(t.tokenable_type like '%User', u.id is not null, null) as owner_exists
  from personal_access_tokens t left join users u on u.id = t.tokenable_id"
