"""What has to hold. The checks compare what a program is shown with what really happened."""
