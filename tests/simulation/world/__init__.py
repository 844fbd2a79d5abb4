"""The fake network, clock and operating system. Nothing here knows what aiompq does with them."""
