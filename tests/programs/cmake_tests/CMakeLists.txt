cmake_minimum_required(VERSION 3.16)
project(shelf CXX)
include(CTest)

add_library(shelf SHARED shelf.cpp)
add_executable(shelf_tests shelf_tests.cpp)
target_link_libraries(shelf_tests shelf)

foreach(name clean leak leaked_list kept possibly_lost usual_inner_pointers c_functions overrun
        write_after_free read_past_end use_after_free double_free invalid_free mismatch)
    add_test(NAME ${name} COMMAND shelf_tests ${name})
endforeach()
