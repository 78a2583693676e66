python manage.py dumpdata auth.user authtoken.token
