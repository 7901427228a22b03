cmake_minimum_required(VERSION 3.18)
project(adaptfs VERSION 0.1.0 LANGUAGES C)

option(ADAPT_WERROR "Treat compiler warnings as errors" OFF)
option(ADAPT_TESTS "Build the tests" OFF)
option(ADAPT_BENCH "Build the drivers of the benchmarks" OFF)
set(ADAPT_SANITIZE "" CACHE STRING "Sanitizers to build with: address,undefined or thread")

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE RelWithDebInfo CACHE STRING "Build type" FORCE)
endif()
# Assertions guard against our own mistakes, so optimised builds keep them.
set(CMAKE_C_FLAGS_RELWITHDEBINFO "-O2 -g")
set(CMAKE_C_FLAGS_RELEASE "-O2")
set(CMAKE_C_STANDARD 11)
set(CMAKE_C_EXTENSIONS ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${CMAKE_BINARY_DIR}/bin)
set(CMAKE_LIBRARY_OUTPUT_DIRECTORY ${CMAKE_BINARY_DIR}/lib)
set(CMAKE_ARCHIVE_OUTPUT_DIRECTORY ${CMAKE_BINARY_DIR}/lib)

add_compile_definitions(_GNU_SOURCE _FILE_OFFSET_BITS=64 ADAPT_VERSION="${PROJECT_VERSION}")
add_compile_options(-Wall -Wextra -fno-semantic-interposition)
# GCC would clear and copy small structures with `rep`, whose start-up costs a commit a tenth.
include(CheckCCompilerFlag)
check_c_compiler_flag(-mstringop-strategy=libcall HAVE_STRINGOP_STRATEGY)
if(HAVE_STRINGOP_STRATEGY)
  add_compile_options($<$<NOT:$<CONFIG:Debug>>:-mstringop-strategy=libcall>)
endif()
if(ADAPT_WERROR)
  add_compile_options(-Werror)
endif()
if(ADAPT_SANITIZE)
  add_compile_options(-fsanitize=${ADAPT_SANITIZE} -fno-sanitize-recover=all -fno-omit-frame-pointer)
  add_link_options(-fsanitize=${ADAPT_SANITIZE})
endif()
# For the product's own code; tests are held to -Wall -Wextra alone.
set(ADAPT_STRICT -Wconversion -Wshadow -Wstrict-prototypes -Wmissing-prototypes -Wformat=2 -Wvla
                 -Wundef -Wwrite-strings)

include(GNUInstallDirs)
find_package(Threads REQUIRED)
find_package(PkgConfig REQUIRED)
pkg_check_modules(PMEM REQUIRED IMPORTED_TARGET libpmem)
pkg_check_modules(URCU REQUIRED IMPORTED_TARGET liburcu-bp liburcu-cds)
pkg_check_modules(XXHASH REQUIRED IMPORTED_TARGET libxxhash)
pkg_check_modules(JSONC REQUIRED IMPORTED_TARGET json-c)
pkg_check_modules(FUSE REQUIRED IMPORTED_TARGET fuse3>=3.14)

# adapt_layer(NAME DEPENDENCY...): the calling folder's sources become the library layer_NAME. A
# layer sees only the headers of the layers that it names, so a call upwards does not compile.
function(adapt_layer name)
  file(GLOB sources CONFIGURE_DEPENDS *.c)
  add_library(layer_${name} STATIC ${sources})
  target_include_directories(layer_${name} PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
  target_compile_options(layer_${name} PRIVATE ${ADAPT_STRICT})
  target_link_libraries(layer_${name} PUBLIC ${ARGN})
endfunction()

# adapt_program(NAME SOURCE DEPENDENCY...): an installed program with a thin main.
function(adapt_program name source)
  add_executable(${name} ${source})
  target_compile_options(${name} PRIVATE ${ADAPT_STRICT})
  target_link_libraries(${name} PRIVATE ${ARGN})
  install(TARGETS ${name})
endfunction()

# Adds every folder directly below PARENT that has a CMakeLists.txt.
function(adapt_add_folders parent)
  file(GLOB lists CONFIGURE_DEPENDS ${parent}/*/CMakeLists.txt)
  foreach(list IN LISTS lists)
    get_filename_component(folder ${list} DIRECTORY)
    add_subdirectory(${folder})
  endforeach()
endfunction()

adapt_add_folders(${PROJECT_SOURCE_DIR}/src)
adapt_add_folders(${PROJECT_SOURCE_DIR}/tools)

if(ADAPT_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
if(ADAPT_BENCH)
  add_subdirectory(bench)
endif()
