psql "$DB" --csv -c "select k.*,
  array(select name from plugins p where p.consumer_id = k.consumer_id and p.enabled) as consumer_plugins,
  exists(select from plugins p where p.consumer_id = k.consumer_id and p.enabled
    and p.name = 'request-termination' and p.route_id is null and p.service_id is null
    and p.config->>'trigger' is null) as consumer_terminated,
  array(select a.group from acls a where a.consumer_id = k.consumer_id) as acls
  from keyauth_credentials k"
