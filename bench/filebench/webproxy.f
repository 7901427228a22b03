# A caching proxy: one object of a flat cache is evicted and one fetched for every five hits.
# Set $dir, $files, $threads and $seconds here, as bench/run does in its copy.

set $dir=/mnt/adaptfs
set $files=2000
set $threads=2
set $seconds=10

define fileset name=cache,path=$dir,entries=$files,size=16k,dirwidth=1000000,prealloc=80

define process name=webproxy,instances=1
{
  thread name=worker,memsize=4m,instances=$threads
  {
    flowop deletefile name=evict,filesetname=cache
    flowop createfile name=fetch,filesetname=cache,fd=1
    flowop appendfilerand name=store,fd=1,iosize=16k
    flowop closefile name=close_new,fd=1
    flowop openfile name=open_hit0,filesetname=cache,fd=1
    flowop readwholefile name=read_hit0,fd=1,iosize=1m
    flowop closefile name=close_hit0,fd=1
    flowop openfile name=open_hit1,filesetname=cache,fd=1
    flowop readwholefile name=read_hit1,fd=1,iosize=1m
    flowop closefile name=close_hit1,fd=1
    flowop openfile name=open_hit2,filesetname=cache,fd=1
    flowop readwholefile name=read_hit2,fd=1,iosize=1m
    flowop closefile name=close_hit2,fd=1
    flowop openfile name=open_hit3,filesetname=cache,fd=1
    flowop readwholefile name=read_hit3,fd=1,iosize=1m
    flowop closefile name=close_hit3,fd=1
    flowop openfile name=open_hit4,filesetname=cache,fd=1
    flowop readwholefile name=read_hit4,fd=1,iosize=1m
    flowop closefile name=close_hit4,fd=1
  }
}

run $seconds
