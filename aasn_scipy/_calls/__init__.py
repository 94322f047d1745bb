"""The user's functions: counted, limited, and spread over workers."""
