adapt_driver(nullfs PkgConfig::FUSE)
