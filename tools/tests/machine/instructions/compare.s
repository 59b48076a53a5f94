# The instructions that compare.c tries: those that gcc emits for z196, and those in glibc, libgcc and libstdc++.
# To them are added LLVM's for the high halves of registers, and those of the zEC12 that Hercules 3.13 has.
#
# Registers 2 to 5 hold integers, and 6 and 7 address storage. Floating-point registers 0, 4 and 1 hold numbers.
# Register 0 starts as zero, and is for noting a branch or a condition code.

        .machine push
        .machine zEC12
        .pushsection .text

# try_form(state, code) loads the state, calls the code, and stores the state.
        .balign 8
try_form:
        stmg    %r6,%r15,48(%r15)
        lgr     %r8,%r2
        lgr     %r9,%r3
        la      %r6,104(%r8)
        la      %r7,136(%r8)
        ld      %f0,48(%r8); ld %f2,56(%r8); ld %f4,64(%r8); ld %f6,72(%r8); ld %f1,80(%r8); ld %f3,88(%r8)
        lfpc    96(%r8)
        l       %r0,100(%r8)
        spm     %r0
        lmg     %r0,%r5,0(%r8)
        basr    %r14,%r9
        stmg    %r0,%r5,0(%r8)
        lhi     %r0,0
        ipm     %r0
        st      %r0,100(%r8)
        stfpc   96(%r8)
        std     %f0,48(%r8); std %f2,56(%r8); std %f4,64(%r8); std %f6,72(%r8); std %f1,80(%r8); std %f3,88(%r8)
        lhi     %r0,0
        sfpc    %r0
        lmg     %r6,%r15,48(%r15)
        br      %r14

# One `struct form`, and its code: the instruction, with anything that must come before and after it.
        .macro  form kind, mnemonic, operands, before, after
        .balign 8
.Lcode\@:
        \before
        \mnemonic \operands
        \after
        br      %r14
        .pushsection .rodata
.Lname\@: .asciz "\mnemonic"
.Ltext\@: .asciz "\mnemonic \operands"
        .popsection
        .pushsection .data
        .quad   .Lname\@, .Ltext\@, .Lcode\@, \kind
        .popsection
        .endm

# A form for each mnemonic in a list.
        .macro  each kind, list, operands, before, after
        .irp    mnemonic, \list
        form    \kind, \mnemonic, "\operands", "\before", "\after"
        .endr
        .endm

# The same, with each of some values between two parts of the operands.
        .macro  vary kind, list, left, values, right, before, after
        .irp    mnemonic, \list
        .irp    value, \values
        form    \kind, \mnemonic, "\left\value\right", "\before", "\after"
        .endr
        .endr
        .endm

# The same, with each rounding mask, and each value of the mask that hides an inexact result.
        .macro  rounded kind, list, first, masks, second, hiding
        .irp    mnemonic, \list
        .irp    mask, \masks
        vary    \kind, \mnemonic, "\first,\mask,\second,", "\hiding"
        .endr
        .endr
        .endm

        INTEGER = 'i'; STRING = 's'; PACKED = 'p'
        SHORT = 'e'; LONG = 'd'; EXTENDED = 'x'; DECIMAL = 't'; DECIMAL128 = 'T'
        ONE_NAN = 0x100

        .pushsection .data
        .balign 8
forms:
        .popsection

# Integers in registers.
        each INTEGER, "ar,agr,agfr,alr,algr,algfr,alcr,alcgr,sr,sgr,sgfr,slr,slgr,slgfr,slbr,slbgr", "%r2,%r4"
        each INTEGER, "mr,mlr,mlgr,msr,msgr,msgfr,nr,ngr,or,ogr,xr,xgr,cr,cgr,cgfr,clr,clgr,clgfr", "%r2,%r4"
        each INTEGER, "lr,lgr,lgfr,lbr,lgbr,lhr,lghr,llcr,llgcr,llhr,llghr,llgfr,llgtr,lrvr,lrvgr", "%r2,%r4"
        each INTEGER, "ltr,ltgr,ltgfr,lcr,lcgr,lcgfr,lpr,lpgr,lpgfr,lnr,lngr,lngfr,flogr,popcnt", "%r2,%r4"
        each INTEGER, "ark,agrk,alrk,algrk,srk,sgrk,slrk,slgrk,nrk,ngrk,ork,ogrk,xrk,xgrk", "%r3,%r2,%r4"
        vary INTEGER, "locr,locgr", "%r2,%r4,", "0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15"
        each INTEGER, ipm, "%r2"
        each INTEGER, sar, "%a2,%r2", , "ear %r3,%a2"

# Integers in storage.
        each INTEGER, "a,ay,ag,agf,ah,ahy,al,aly,alg,algf,alc,alcg,s,sy,sg,sgf,sh,shy,sl,sly,slg,slgf,slb,slbg", "%r2,0(%r6)"
        each INTEGER, "m,mfy,mh,mhy,ml,mlg,ms,msy,msg,msgf,n,ny,ng,o,oy,og,x,xy,xg", "%r2,0(%r6)"
        each INTEGER, "c,cy,cg,cgf,ch,chy,cgh,cl,cly,clg,clgf,ic,icy,lrv,lrvg,lrvh,lt,ltg,ltgf", "%r2,0(%r6)"
        each INTEGER, "l,ly,lg,lgf,lb,lgb,lh,lhy,lgh,llc,llgc,llh,llgh,llgf,llgt", "%r2,0(%r6)"
        each INTEGER, "st,sty,stg,stc,stcy,sth,sthy,strv,strvg,strvh", "%r2,1(%r6)"
        each INTEGER, "lpq,stpq", "%r2,8(%r6)"
        each INTEGER, "lm,lmy,lmg,stm,stmy,stmg", "%r2,%r5,0(%r6)"
        each INTEGER, lam, "%a2,%a3,0(%r6)", , "stam %a2,%a3,0(%r7)"
        each INTEGER, "cs,csy,csg,laa,laag,laal,laalg,lan,lang,lao,laog,lax,laxg", "%r2,%r4,0(%r6)"
        each INTEGER, "cds,cdsy,cdsg", "%r2,%r4,8(%r6)", "mvc 16(8,%r6),8(%r6); mvc 8(8,%r6),0(%r6)"
        vary INTEGER, "loc,locg,stoc,stocg", "%r2,0(%r6),", "0,1,2,4,7,8,13,15"
        vary INTEGER, "icm,icmy,icmh,stcm,stcmy,stcmh,clm,clmy", "%r2,", "0,1,3,5,8,10,14,15", ",0(%r6)"
        each INTEGER, la, "%r2,4095(%r3,%r4)"
        each INTEGER, lay, "%r2,-524288(%r3,%r4)"
        each INTEGER, "lrl,lgrl,lgfrl,lhrl,lghrl,llhrl,llghrl,llgfrl", "%r2,cell", "lg %r3,0(%r6); stgrl %r3,cell"
        each INTEGER, "crl,cgrl,cgfrl,chrl,cghrl,clrl,clgrl,clgfrl,clhrl,clghrl", "%r2,cell", "lg %r3,0(%r6); stgrl %r3,cell"
        each INTEGER, "strl,sthrl", "%r2,cell", "stgrl %r3,cell", "lgrl %r3,cell"

# Division. The divisor is made odd and the dividend small, as an overflow would end the program.
        each INTEGER, "dsgr,dsgfr", "%r2,%r4", "oill %r4,1; srag %r3,%r3,1"
        each INTEGER, "dsg,dsgf", "%r2,0(%r6)", "oi 3(%r6),1; srag %r3,%r3,1"
        each INTEGER, dr, "%r2,%r4", "oill %r4,1; srda %r2,33"
        each INTEGER, d, "%r2,0(%r6)", "oi 3(%r6),1; srda %r2,33"
        each INTEGER, "dlr,dlgr", "%r2,%r4", "oill %r4,1; ngr %r2,%r4; nill %r2,0xFFFE"
        each INTEGER, "dl", "%r2,0(%r6)", "oi 3(%r6),1; n %r2,0(%r6); nill %r2,0xFFFE"
        each INTEGER, "dlg", "%r2,0(%r6)", "oi 7(%r6),1; ng %r2,0(%r6); nill %r2,0xFFFE"

# Immediate values.
        vary INTEGER, "ahi,aghi,mhi,mghi,chi,cghi,lhi,lghi", "%r2,", "0,1,-1,32767,-32768"
        vary INTEGER, "ahik,aghik,alhsik,alghsik", "%r2,%r4,", "0,1,-1,32767,-32768"
        vary INTEGER, "afi,agfi,msfi,msgfi,cfi,cgfi,lgfi", "%r2,", "0,1,-1,0x7FFFFFFF,-0x80000000"
        vary INTEGER, "alfi,algfi,slfi,slgfi,clfi,clgfi", "%r2,", "0,1,0x80000000,0xFFFFFFFF"
        vary INTEGER, "iihf,iilf,llihf,llilf,nihf,nilf,oihf,oilf,xihf,xilf", "%r2,", "0,0x80000001,0xFFFFFFFF"
        vary INTEGER, "iihh,iihl,iilh,iill,llihh,llihl,llilh,llill", "%r2,", "0,0x8001"
        vary INTEGER, "nihh,nihl,nilh,nill,oihh,oihl,oilh,oill,tmhh,tmhl,tmlh,tmll", "%r2,", "0,6,0x8001,0xFFFF"
        vary INTEGER, "asi,agsi,alsi,algsi", "0(%r6),", "0,1,-1,127,-128"
        vary INTEGER, "chhsi,chsi,cghsi,mvhhi,mvhi,mvghi", "0(%r6),", "0,1,-1,-32768"
        vary INTEGER, "clhhsi,clfhsi,clghsi", "0(%r6),", "0,1,0x8000,0xFFFF"
        vary INTEGER, "cli,cliy,mvi,mviy,ni,niy,oi,oiy,xi,xiy,tm,tmy", "7(%r6),", "0,0x81,0xFF"

# Shifts and rotations.
        vary INTEGER, "sll,srl,sla,sra,sldl,srdl,slda,srda", "%r2,", "0(%r4),1,31"
        vary INTEGER, "sllg,srlg,slag,srag,sllk,srlk,slak,srak,rll,rllg", "%r2,%r3,", "0(%r4),1,31"
        .irp mnemonic, risbg, rnsbg, rosbg, rxsbg
        vary INTEGER, \mnemonic, "%r2,%r4,", "0,1,32,63", ",63,0"
        vary INTEGER, \mnemonic, "%r2,%r4,40,", "0,39,40,55", ",17"
        vary INTEGER, \mnemonic, "%r2,%r4,8,31,", "1,32,63"
        .ifc \mnemonic, risbg
        vary INTEGER, \mnemonic, "%r2,%r4,33,", "128,160,161,191", ",60"
        .else
        vary INTEGER, \mnemonic, "%r2,%r4,", "128,188", ",62,5"
        .endif
        .endr

# The high halves of registers, and the zEC12.
        .irp mnemonic, risbhg, risblg, risbgn
        vary INTEGER, \mnemonic, "%r2,%r4,3,", "2,3,31,130,159", ",37"
        .endr
        vary INTEGER, "aih,cih", "%r2,", "0,1,-1,0x7FFFFFFF"
        vary INTEGER, clih, "%r2,", "0,1,0x80000000"
        each INTEGER, "ahhhr,ahhlr,alhhhr,alhhlr,shhhr,shhlr,slhhhr,slhhlr", "%r3,%r2,%r4"
        each INTEGER, "chhr,chlr,clhhr,clhlr", "%r2,%r4"
        each INTEGER, "chf,clhf,lbh,lhh,lfh,llch,llhh,stch,sthh,stfh", "%r2,0(%r6)"
        each INTEGER, brcth, "%r2,1f", , "lghi %r0,1; 1:"
        each INTEGER, "lat,lgat,lfhat,llgfat,llgtat", "%r2,0(%r6)", "oi 3(%r6),1"
        each INTEGER, "clt,clgt", "%r2,8,0(%r6)", "oi 3(%r6),1; oi 7(%r6),1; nill %r2,0xFFFE"

# Branches, and the traps that do not come.
        vary INTEGER, "brc,brcl", , "0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15", ",1f", , "lghi %r0,1; 1:"
        vary INTEGER, bcr, , "1,6,8,14", ",%r14", , "lghi %r0,1"
        vary INTEGER, bcr, , "0,14,15", ",%r0", , "lghi %r0,1"
        vary INTEGER, "crj,cgrj,clrj,clgrj", "%r2,%r4,", "2,4,6,8,10,12", ",1f", , "lghi %r0,1; 1:"
        vary INTEGER, "cij,cgij", "%r2,-1,", "2,4,6,8,10,12", ",1f", , "lghi %r0,1; 1:"
        vary INTEGER, "clij,clgij", "%r2,128,", "2,4,6,8,10,12", ",1f", , "lghi %r0,1; 1:"
        each INTEGER, "brct,brctg", "%r2,1f", , "lghi %r0,1; 1:"
        vary INTEGER, "brxh,brxhg,brxle,brxlg", "%r2,", "%r4,%r5", ",1f", , "lghi %r0,1; 1:"
        each INTEGER, "crt,cgrt,clrt,clgrt", "%r2,%r4,8", "oill %r2,1; nill %r4,0xFFFE"
        each INTEGER, "cit,cgit,clfit,clgit", "%r2,0,8", "oill %r2,1"
        each INTEGER, pfd, "1,0(%r2)"

# Strings. An address that is left in a register is turned into an offset.
        .irp mnemonic, mvc, clc, nc, oc, xc
        vary STRING, \mnemonic, "1(23,%r6),", "0(%r6),1(%r6),2(%r6),1(%r7)"
        .endr
        each STRING, exrl, "%r2,move", "nill %r2,15"
        each STRING, ex, "%r2,0(%r1)", "nill %r2,15; larl %r1,move", "lghi %r1,0"
        each STRING, "clst,mvst", "%r2,%r4", "lgr %r2,%r6; lgr %r4,%r7", "ipm %r0; sgr %r2,%r6; sgr %r4,%r6"
        each STRING, srst, "%r2,%r4", "la %r2,5(%r6); lgr %r4,%r6", "ipm %r0; sgr %r2,%r6; sgr %r4,%r6"
        each STRING, "mvcle,clcle", "%r2,%r4,1", "lgr %r2,%r6; lgr %r4,%r7; lghi %r1,31; ngr %r3,%r1; ngr %r5,%r1", "ipm %r0; sgr %r2,%r6; sgr %r4,%r6"
        vary PACKED, srp, "0(16,%r6),", "0,1,15,63", ",5"

# Moving floating-point numbers.
        each LONG, "ler,ldr,lcdfr,lpdfr,lndfr,lxr", "%f0,%f4"
        each LONG, "lzer,lzdr,lzxr", "%f0"
        each LONG, cpsdr, "%f0,%f4,%f1"
        each LONG, "le,ley,ld,ldy,lde,ste,stey,std,stdy", "%f0,0(%r6)"
        each LONG, ldgr, "%f0,%r2"
        each LONG, lgdr, "%r2,%f0"
        each LONG, efpc, "%r2"
        each LONG, "srnm,srnmt", "0(%r2)"

# Binary floating point.
        each SHORT+ONE_NAN, "aebr,sebr,meebr,debr", "%f0,%f4"
        each LONG+ONE_NAN, "adbr,sdbr,mdbr,ddbr", "%f0,%f4"
        each EXTENDED+ONE_NAN, "axbr,sxbr,mxbr,dxbr", "%f0,%f4"
        each SHORT+ONE_NAN, "aeb,seb,meeb,deb", "%f0,0(%r6)"
        each LONG+ONE_NAN, "adb,sdb,mdb,ddb", "%f0,0(%r6)"
        each SHORT, "sqebr,cebr,kebr,ltebr,lcebr,lpebr,lnebr,ldebr,lxebr", "%f0,%f4"
        each LONG, "sqdbr,cdbr,kdbr,ltdbr,lcdbr,lpdbr,lndbr,lxdbr,ledbr", "%f0,%f4"
        each EXTENDED, "sqxbr,cxbr,kxbr,ltxbr,lcxbr,lpxbr,lnxbr,ldxbr,lexbr", "%f0,%f4"
        each SHORT, "sqeb,ceb,keb,ldeb,lxeb", "%f0,0(%r6)"
        each LONG, "sqdb,cdb,kdb,lxdb", "%f0,0(%r6)"
        each SHORT, tceb, "%f0,0(%r2)"
        each LONG, tcdb, "%f0,0(%r2)"
        each EXTENDED, tcxb, "%f0,0(%r2)"
        each SHORT, "maeb,mseb", "%f0,%f1,300(%r1,%r6)", "lghi %r1,-300"
        each LONG, "madb,msdb", "%f0,%f1,300(%r1,%r6)", "lghi %r1,-300"
        vary SHORT, "maebr,msebr", "%f0,%f1,", "%f4,%f0,%f1"
        # With the rounded product taken away, all that is left is what the rounding lost.
        each SHORT+ONE_NAN, msebr, "%f1,%f4,%f0", "ler %f1,%f0; meebr %f1,%f4"
        vary LONG, "madbr,msdbr", "%f0,%f1,", "%f4,%f0,%f1"
        each LONG+ONE_NAN, msdbr, "%f1,%f4,%f0", "ldr %f1,%f0; mdbr %f1,%f4"

        rounded SHORT, fiebra, %f0, "0,1,3,4,5,6,7", %f4, "0,4"
        rounded LONG, fidbra, %f0, "0,1,3,4,5,6,7", %f4, "0,4"
        rounded EXTENDED, fixbra, %f0, "0,1,3,4,5,6,7", %f4, "0,4"
        rounded LONG, ledbra, %f0, "0,1,3,4,5,6,7", %f4, "0,4"
        rounded EXTENDED, "ldxbra,lexbra", %f0, "0,1,3,4,5,6,7", %f4, "0,4"
        rounded SHORT, "cfebra,cgebra,clfebr,clgebr", %r2, "0,1,3,4,5,6,7", %f4, "0,4"
        rounded LONG, "cfdbra,cgdbra,clfdbr,clgdbr", %r2, "0,1,3,4,5,6,7", %f4, "0,4"
        rounded EXTENDED, "cfxbra,cgxbra,clfxbr,clgxbr", %r2, "0,1,3,4,5,6,7", %f4, "0,4"
        rounded SHORT, "cefbra,cegbra,celfbr,celgbr", %f0, "0,1,3,4,5,6,7", %r2, "0,4"
        rounded LONG, "cdfbra,cdgbra,cdlfbr,cdlgbr", %f0, "0,1,3,4,5,6,7", %r2, "0,4"
        rounded EXTENDED, "cxfbra,cxgbra,cxlfbr,cxlgbr", %f0, "0,1", %r2, "0,4"

# Decimal floating point.
        each DECIMAL, "adtr,sdtr,mdtr,ddtr", "%f0,%f4,%f1"
        each DECIMAL128, "axtr,sxtr,mxtr,dxtr", "%f0,%f4,%f1"
        each DECIMAL, "cdtr,kdtr,ltdtr", "%f0,%f4"
        each DECIMAL128, "cxtr,kxtr,ltxtr", "%f0,%f4"
        each DECIMAL, "tdcet,tdcdt", "%f0,0(%r2)"
        each DECIMAL128, tdcxt, "%f0,0(%r2)"
        each DECIMAL, "ldetr,lxdtr", "%f0,%f4,0"
        each DECIMAL, "cdgtr,cxgtr", "%f0,%r2"
        rounded DECIMAL, "cdftr,cxftr,cdlftr,cxlftr,cdlgtr,cxlgtr", %f0, 0, %r2, 0
        rounded DECIMAL, "fidtr,ledtr", %f0, "0,8,9,10,11,12,13,14,15", %f4, 0
        rounded DECIMAL128, "fixtr,ldxtr", %f0, "0,8,9,10,11,12,13,14,15", %f4, 0
        vary DECIMAL, cgdtr, "%r2,", "0,8,9,10,11,12,13,14,15", ",%f4"
        vary DECIMAL128, cgxtr, "%r2,", "0,8,9,10,11,12,13,14,15", ",%f4"
        rounded DECIMAL, "cfdtr,clfdtr,clgdtr", %r2, "0,9", %f4, 0
        rounded DECIMAL128, "cfxtr,clfxtr,clgxtr", %r2, "0,9", %f4, 0

move:   mvc     0(1,%r6),3(%r7)

        .pushsection .data
forms_end:
cell:   .quad   0
        .popsection
        .popsection
        .machine pop
