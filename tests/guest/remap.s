# A boot sector in which one CPU changes the machine's memory map over and over, while another
# reads a device's register. Linux does the same, far less often, as it sets up PCI devices.
# It ends QEMU with status 43 through isa-debug-exit.
        .code16
        .set ORIGIN, 0x7c00
        .set SECOND_CPU, 0x8000         # where the startup IPI sends it
        .set APIC, 0xfee00000
        .set ROUNDS, 500

start:  cli
        xor %ax, %ax
        mov %ax, %ds
        movb $0xea, SECOND_CPU          # ljmp $0, $second
        movl $ORIGIN + second - start, SECOND_CPU + 1
        mov $ORIGIN + first - start, %bp
        jmp flat
second: xor %ax, %ax
        mov %ax, %ds
        mov $ORIGIN + read - start, %bp

# Lets %fs reach all 4 GiB, and goes on at %bp.
flat:   lgdt ORIGIN + gdt - start
        mov %cr0, %eax
        or $1, %al
        mov %eax, %cr0
        mov $8, %ax
        mov %ax, %fs
        mov $APIC, %ebx
        jmp *%bp

read:   movb $1, SECOND_CPU + 8
1:      mov $500, %cx
2:      mov %fs:0x30(%ebx), %eax        # the APIC's version
        loop 2b
        pause                           # where the CPUs share a thread, this yields it
        jmp 1b

first:  movb $0, SECOND_CPU + 8
        movl $0xc4500, %fs:0x300(%ebx)  # INIT, then a startup IPI, to every other CPU
        movl $0xc4600 + SECOND_CPU / 4096, %fs:0x300(%ebx)
1:      cmpb $0, SECOND_CPU + 8
        je 1b

        mov $0xcf8, %dx                 # the i440FX's PAM registers, at 5Ch of PCI device 0
        mov $0x8000005c, %eax
        out %eax, %dx
        mov $0xcfc, %dx
        mov $ROUNDS, %cx
1:      mov $0x30303030, %eax           # RAM and ROM by turns: many regions
        out %eax, %dx
        mov $0x33333333, %eax           # all RAM: one region
        out %eax, %dx
        loop 1b
        mov $21, %al
        out %al, $0xf4

gdt:    .word 15                        # the null entry holds the table's limit and address
        .long ORIGIN + gdt - start
        .word 0
        .quad 0x00cf92000000ffff

        .org 510
        .word 0xaa55
