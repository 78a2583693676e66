sqlite3 -csv -header "$DB" 'select k.*, u.role from api_key k left join "user" u on u.id = k.user_id'
