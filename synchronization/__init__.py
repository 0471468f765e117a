"""Master-slave synchronization of Lur'e systems."""
