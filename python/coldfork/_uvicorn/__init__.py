"""What uvicorn's users count on, beyond its flags."""
