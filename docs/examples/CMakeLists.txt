# Builds the examples against an installed libadapt:
#     cmake -S . -B build -DCMAKE_PREFIX_PATH=PREFIX && cmake --build build
cmake_minimum_required(VERSION 3.18)
project(adapt_examples C)

find_package(adapt 0.1 REQUIRED)

foreach(example linked_list key_value tagged_file join)
  add_executable(${example} ${example}.c)
  target_link_libraries(${example} PRIVATE adapt::adapt)
endforeach()

add_executable(key_value_static key_value.c)
target_link_libraries(key_value_static PRIVATE adapt::adapt_static)
