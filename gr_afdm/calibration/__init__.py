"""Element responses: fitted from a known path, stored, applied and watched."""
