secrets: ["${PROXY_SECRET}"]
storage: sqlite:///books.db  # One process. Several workers need Redis.

upstreams:
  video:
    provider: decart
    base_url: ${DECART_URL}  # The simulator's, or https://api.decart.ai
    api_key: ${DECART_API_KEY}
    models: {studio: lucy-2.5}
    pricing: {default: 1}  # So a credit is a second.

tenants:
  app:  # The app's own login names its users. The key is only for topping them up.
    api_keys: ["${APP_KEY_HASH}"]
    limits:
      max_session_seconds: 300
      per_user:
        concurrent_sessions: 1
        budget: {seconds: 600, per: day}
        prepaid: true
