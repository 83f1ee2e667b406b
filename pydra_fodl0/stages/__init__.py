"""Private. Files in, files out: one plain function a stage, shared by both engines."""
