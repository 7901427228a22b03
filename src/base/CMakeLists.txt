adapt_layer(base Threads::Threads PkgConfig::URCU PkgConfig::XXHASH)

# Only some builds of xxHash, on x86, choose their instructions at run time.
include(CheckLibraryExists)
check_library_exists("${XXHASH_LINK_LIBRARIES}" XXH3_64bits_withSeed_dispatch "" HAVE_XXH_DISPATCH)
if(HAVE_XXH_DISPATCH)
  target_compile_definitions(layer_base PRIVATE HAVE_XXH_DISPATCH)
endif()
