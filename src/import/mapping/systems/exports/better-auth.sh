psql "$DB" --csv -c 'table apikey'
