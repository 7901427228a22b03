# The front ends see the public headers and no others, though they link to the whole library.
adapt_layer(named adapt_headers)
target_link_libraries(layer_named INTERFACE $<LINK_ONLY:layer_library>)
