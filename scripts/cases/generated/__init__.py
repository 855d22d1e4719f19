"""Generated measurements of many kinds: a scene, under a blur, through a sensor."""
