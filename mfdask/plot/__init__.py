"""Pictures of fields and results. Importing this package loads neither matplotlib nor orix."""
