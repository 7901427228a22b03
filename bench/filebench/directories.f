# Makes and removes directories.
# Set $dir, $files, $threads and $seconds here, as bench/run does in its copy.

set $dir=/mnt/adaptfs
set $files=2000
set $threads=2
set $seconds=10

define fileset name=tree,path=$dir,entries=0,leafdirs=$files,size=0,dirwidth=100,prealloc=50

define process name=directories,instances=1
{
  thread name=worker,memsize=4m,instances=$threads
  {
    flowop makedir name=make,filesetname=tree
    flowop removedir name=remove,filesetname=tree
  }
}

run $seconds
