adapt_driver(storeops adapt lmdb leveldb)
