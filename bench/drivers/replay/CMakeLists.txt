adapt_driver(replay)
