"""How programs are compiled and tuned for a device, and how a user's functions are traced."""
