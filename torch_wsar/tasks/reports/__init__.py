"""The task that learns from reported times, with a head for each activity."""
